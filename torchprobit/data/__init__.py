"""From files, tables and formulas to observations."""
