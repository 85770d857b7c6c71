"""What is measured of responses: their reward, diversity, coherence and win-tie rate, and what they cost."""
