"""The MQTT side: the connection, topics, discovery and history."""
