"""The density of states: its table, its files and the ways to make one."""
