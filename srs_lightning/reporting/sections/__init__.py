"""What a report says: its tables, plots, findings and advice."""
