"""The Kriging family's base class, in steps: `arguments`, `fitting`, `updating`, then `base`."""
