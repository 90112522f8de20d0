import signal
import threading

from megate.cli.db_option import DbOption
from pyagent.cli.common import DEFAULT_CONFIG, ConfigArgument, as_root


def command(file: ConfigArgument = DEFAULT_CONFIG, db: DbOption = None) -> None:
    """Measure this host's instances and steer them along the controller's paths.

    Prints "ready" once attached. Stopping it leaves the packets on their paths; `detach` ends that.

    Example: sudo megate-agent run /etc/megate/agent.toml
    """
    from megate.database.address import find_database
    from pyagent.host.config import read_config

    config = read_config(file)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # the file is read again whenever it changes
    with as_root():
        from pyagent.host.agent import run

        run(file, config, find_database(db or config.db), stop, lambda: print("ready", flush=True))
