"""Decoding test prompts with each method and measuring the responses, in Lightning's test loop."""
