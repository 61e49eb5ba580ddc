"""What a run leaves: its folder, tables, pictures and report, and comparisons of several."""
