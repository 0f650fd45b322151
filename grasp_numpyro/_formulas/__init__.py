"""From a formula and a data frame to a design, and back again for new rows."""
