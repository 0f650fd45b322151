"""One view of a fit's draws and design, and the tables and names that every reader shares."""
