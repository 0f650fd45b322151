"""The design matrix behind one interface, whether it is dense, narrow, sparse or compressed."""
