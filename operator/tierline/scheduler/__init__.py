"""Places gated pods where their data is."""
