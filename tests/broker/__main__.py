"""Run a Kafka broker on 127.0.0.1 until interrupted. Its data is removed at the end."""

import argparse
import signal
import sys
import time

from tests.broker import BrokerError, running_broker


def stop(*_):
    # A second signal must not cut the clean-up short.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    sys.exit(0)


def main():
    parser = argparse.ArgumentParser("python -m tests.broker", description=__doc__)
    parser.add_argument("port", type=int)
    port = parser.parse_args().port
    if not 0 < port < 65536:
        parser.error("the port must be between 1 and 65535")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    print("Starting Kafka. The first start downloads it.", file=sys.stderr)
    try:
        with running_broker(port, secure=False) as broker:
            print(f"Kafka is ready at kafka://{broker.address}. Ctrl-C stops it.", flush=True)
            while broker.alive():
                time.sleep(0.5)
        sys.exit("error: the broker stopped by itself")
    except BrokerError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
