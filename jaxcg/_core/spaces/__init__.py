"""Where the variables may go: anywhere, between bounds, or on the set of a retraction."""
