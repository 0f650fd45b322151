"""The paper's own tools: its proposal, its prior analysis and its simulation designs."""
