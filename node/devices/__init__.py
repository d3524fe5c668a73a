"""Drivers for real chargers, brokers and price feeds. A node imports only those that it uses."""
