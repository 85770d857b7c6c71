"""The demo: small real models that need no hub, and the prompts and reward head that go with them."""
