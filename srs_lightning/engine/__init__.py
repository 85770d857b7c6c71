"""The inference engine: model runners, KV caches and CPU kernels. Only this part knows transformers' internals."""
