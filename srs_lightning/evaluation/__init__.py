"""Decoding and measuring: the Callbacks, the metrics, the judge and the sweep."""
