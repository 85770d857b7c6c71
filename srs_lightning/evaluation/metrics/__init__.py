"""What is measured of a response: its reward, diversity and coherence, and what it cost."""
