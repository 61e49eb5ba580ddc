"""The options and the list of tasks, each declared once. Keywords, flags, config keys and their checks follow.

``recon --help`` reads this package, so nothing in it imports torch or NumPy until a value is checked or read.
"""
