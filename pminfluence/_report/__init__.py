"""diagnose, and its report as sentences, a page and files."""
