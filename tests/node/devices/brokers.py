"""A real mosquitto on loopback, and a client that keeps what it hears."""

import json
import queue
import subprocess

import needs
import paho.mqtt.client as paho
from fleet import free_port, until


class Mosquitto:
    def __init__(self, folder):
        self.port, self.folder, self._process, self._clients = free_port(), folder, None, []
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def start(self, *lines):
        """`lines` configure a second listener. The first is open, for the test's own client."""
        first = ["user root", "per_listener_settings true", f"listener {self.port} 127.0.0.1"]
        config = self.folder / "mosquitto.conf"
        config.write_text("\n".join([*first, "allow_anonymous true", *lines]) + "\n")
        command = [needs.program("mosquitto"), "-c", config]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        self.client = until(lambda: Client(self.port))
        self._clients.append(self.client)
        return self

    def stop(self):
        while self._clients:
            self._clients.pop().close()
        if self._process:
            self._process.kill()
            self._process.wait()


class Client:
    def __init__(self, port):
        self.heard, subscribed = {}, queue.Queue()
        self._paho = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, m: self.heard.update(
            {m.topic: m.payload.decode("latin1")}
        )
        client.on_subscribe = lambda *_: subscribed.put(True)
        client.connect("127.0.0.1", port)
        client.loop_start()
        client.subscribe("#")
        subscribed.get(timeout=30)

    def close(self):
        self._paho.disconnect()
        self._paho.loop_stop()

    def send(self, topic, value, retain=False):
        payload = value if isinstance(value, str | bytes) else json.dumps(value)
        self._paho.publish(topic, payload, qos=1, retain=retain).wait_for_publish(30)

    def number(self, topic):
        return float(self.heard.get(topic, "nan"))
