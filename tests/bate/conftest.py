from tests.control.conftest import client, database, port, rig

__all__ = ["client", "database", "port", "rig"]
