"""What tasks return. Rates are in rad/ns."""
