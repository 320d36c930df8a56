"""What an acquisition gives: its summary and estimate, their scores and their plot."""
