"""What estimators and tests return, and its text, HTML and JSON forms."""
