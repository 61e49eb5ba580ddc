"""Reports in HTML, and their pictures, for experiments and for the file commands."""
