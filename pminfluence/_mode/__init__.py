"""The diagnostics at a maximum. They work on an objective, and know no family."""
