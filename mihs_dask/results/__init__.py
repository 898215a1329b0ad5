"""The result of a solve: its values, predictions, printed forms and files."""
