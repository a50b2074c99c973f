"""Store the history of every bridge in SQLite, each entry once. It needs only paho-mqtt.

The login comes from MQTT_USERNAME and MQTT_PASSWORD in the environment.
"""

import argparse
import json
import os
import sqlite3
import sys
from contextlib import suppress

from paho.mqtt import client as mqtt

TABLE = """
    CREATE TABLE IF NOT EXISTS history (
        bridge TEXT, device TEXT, epoch TEXT, seq INTEGER, time TEXT, state TEXT,
        PRIMARY KEY (bridge, device, epoch, seq)
    )
"""


def on_connect(client, _database, flags, reason, _properties):
    if reason.is_failure:
        sys.exit(f"the broker refuses us: {reason}")
    print("session resumed" if flags.session_present else "new session", file=sys.stderr)
    client.subscribe("instrument2mqtt/+/+/history", qos=1)


def on_message(client, database, message):
    bridge, device = message.topic.split("/")[-3:-1]
    try:
        text = message.payload.decode()
        state = json.loads(text)
        row = bridge, device, str(state["epoch"]), int(state["seq"]), str(state["time"]), text
    except (ValueError, KeyError, TypeError):
        print(f"skipped a message on {message.topic}: it is no history entry", file=sys.stderr)
    else:
        with database:
            database.execute("INSERT OR IGNORE INTO history VALUES (?, ?, ?, ?, ?, ?)", row)
    # Only after the commit: until now, the broker would send it again.
    client.ack(message.mid, message.qos)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("database")
    parser.add_argument("--host", default="localhost")
    parser.add_argument("--port", type=int, default=1883)
    args = parser.parse_args()

    database = sqlite3.connect(args.database)
    database.execute("PRAGMA journal_mode = WAL")  # so that a long query holds up no commit
    database.execute(TABLE)
    # With a fixed id and no clean session, the broker queues for us while we are away.
    client = mqtt.Client(
        mqtt.CallbackAPIVersion.VERSION2,
        client_id="history-to-sqlite",
        clean_session=False,
        userdata=database,
        manual_ack=True,
    )
    client.username_pw_set(os.environ.get("MQTT_USERNAME"), os.environ.get("MQTT_PASSWORD"))
    client.on_connect, client.on_message = on_connect, on_message
    client.connect(args.host, args.port)
    with suppress(KeyboardInterrupt):
        client.loop_forever()


if __name__ == "__main__":
    main()
