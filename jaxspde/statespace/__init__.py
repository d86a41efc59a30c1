"""The model of field and instrument, with its filters, smoothers and likelihood: pure functions on pytrees."""
