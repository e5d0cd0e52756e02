"""Per-case diagnostics. They work on objectives, and know no family."""
