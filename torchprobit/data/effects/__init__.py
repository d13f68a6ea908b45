"""From a formula's random terms and a table to the engine's effects, and to the groups that they link."""
