"""MQTT: setpoints out, readings in, and Home Assistant's discovery."""
