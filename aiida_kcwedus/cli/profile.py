"""Load the AiiDA profile for a command, and keep what is harmless off the screen."""

import logging
import time
import warnings
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

import click

from aiida_kcwedus.errors import KcwedusError

if TYPE_CHECKING:
    from aiida import orm
    from aiida.engine import ProcessBuilder

_WORKER_START_SECONDS = 30

profile_option = click.option("-p", "--profile", help="The AiiDA profile.  [default: the default profile]")


def load(profile: str | None, create: bool = False) -> None:
    """With `create`, a default profile is made where there is none at all."""
    warnings.filterwarnings("ignore", module="aiida|spglib|seekpath")
    from aiida import load_profile
    from aiida.common.exceptions import ConfigurationError, IncompatibleStorageSchema, UnreachableStorage
    from aiida.manage import get_config, get_manager

    if create and not get_config(create=True).profiles:
        profile = _create_profile(profile or "kcwedus")
    try:
        if load_profile(profile, allow_switch=True) is None:
            raise ConfigurationError("there is none")
        get_manager().get_profile_storage()
    except (ConfigurationError, IncompatibleStorageSchema, UnreachableStorage) as error:
        raise KcwedusError(f"no AiiDA profile can be loaded ({error}): run `kcwedus setup`") from error
    # aiida-quantumespresso logs pages of schema errors for Quantum ESPRESSO 7.2. The database still gets every record.
    for name in ("", "aiida", "plumpy"):
        for handler in logging.getLogger(name).handlers:
            if isinstance(handler, logging.StreamHandler):
                handler.setLevel(logging.CRITICAL)


def _create_profile(name: str) -> str:
    from aiida.manage import get_config
    from aiida.manage.configuration import create_profile
    from aiida.plugins import BrokerFactory

    from aiida_kcwedus.workflows.foreground import CACHED

    config, broker = get_config(), BrokerFactory("core.zeromq")
    create_profile(
        config,
        name=name,
        email="aiida@localhost",
        storage_backend="core.sqlite_dos",
        storage_config={},
        broker_backend="core.zeromq",
        broker_config=broker.get_default_config(),
    )
    config.set_option("runner.poll.interval", 1, scope=name)
    config.set_option("daemon.timeout", 60, scope=name)  # a busy worker does not stop in the default two seconds
    config.set_option("caching.enabled_for", CACHED, scope=name)
    config.set_default_profile(name)
    config.store()
    click.echo(f"Made the profile `{name}` in {config.dirpath}")
    return name


def load_node(identifier: str) -> "orm.Node":
    from aiida import orm
    from aiida.common import MultipleObjectsError, NotExistent

    try:
        return orm.load_node(identifier)
    except (MultipleObjectsError, NotExistent, ValueError) as error:
        raise KcwedusError(f"`{identifier}` is not the PK, UUID or label of one node in this profile") from error


def daemon_fault() -> str | None:
    import psutil
    from aiida.common import ConfigurationError
    from aiida.engine.daemon.client import get_daemon_client
    from aiida.manage import get_manager

    try:
        client = get_daemon_client()
    except ConfigurationError:
        client = None
    if client is None or get_manager().get_broker() is None:
        return "--submit needs a profile with a broker: see `verdi profile configure-broker`"
    # A daemon that was killed leaves its PID behind.
    if not (client.is_daemon_running and psutil.pid_exists(client.get_daemon_pid())):
        return "--submit needs the daemon: run `verdi daemon start`"
    return None


class DaemonWatch:
    """Called again and again, it says why the daemon does no work, and mends what it can."""

    def __init__(self) -> None:
        self._last_well, self._mended = time.monotonic(), set[int]()

    def __call__(self) -> str | None:
        from aiida.brokers.zeromq import ZeromqBroker
        from aiida.engine.daemon.client import DaemonException, get_daemon_client
        from aiida.manage import get_manager

        fault, broker = daemon_fault(), get_manager().get_broker()
        if fault or not isinstance(broker, ZeromqBroker) or broker.probe_service_status().get("task_subscribers") != 0:
            self._last_well = time.monotonic()
            return fault
        if time.monotonic() - self._last_well < _WORKER_START_SECONDS:
            return None
        # Started after a SIGKILL, a worker may wait for ever at the address of the broker that died. It has no task.
        client = get_daemon_client()
        if (pid := client.get_daemon_pid()) not in self._mended:
            self._mended.add(pid)
            with suppress(DaemonException):
                client.restart_daemon(wait=False)
        return "no worker reached the broker, so the workers were restarted. If none does, run `verdi daemon restart`"


def submit(builder: "ProcessBuilder") -> "orm.ProcessNode":
    from aiida import engine
    from aiida.engine.daemon.client import get_daemon_client

    if fault := daemon_fault():
        raise KcwedusError(fault)
    _connect_anew(get_daemon_client().get_daemon_pid())
    return engine.submit(builder)


@cache
def _connect_anew(daemon_pid: int) -> None:
    """Once per daemon: its ZeroMQ broker has a new address, and what is sent to the old one is lost without a word."""
    from aiida.manage import get_manager

    get_manager().reset_runner()
    get_manager().reset_broker()
