"""LLM-as-a-judge: a language model compares two methods' responses, and wins, ties and losses are counted."""
