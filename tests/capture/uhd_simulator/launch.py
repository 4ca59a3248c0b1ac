"""Run one copy of UHD's device simulator: launch.py FOLDER NUMBER. It answers as an E320 at 127.0.0.NUMBER.

Distributions ship the simulator's package without a launcher, and parts of it assume a real device's system.
"""

import sys
import types
from pathlib import Path

import msgpack

FOLDER, NUMBER = Path(sys.argv[1]), int(sys.argv[2])
ADDRESS = f"127.0.0.{NUMBER}"


class RPCServer:
    """The little of MessagePack-RPC that the simulator needs. Its own choice, mprpc, no longer builds."""

    def __init__(self, **_):
        pass

    def __call__(self, connection, peer):
        self.client_host, self.client_port = peer
        requests = msgpack.Unpacker()
        while data := connection.recv(1 << 16):
            requests.feed(data)
            for _, number, method, arguments in requests:
                try:
                    error, result = None, getattr(self, method)(*arguments)
                except Exception as failure:
                    error, result = str(failure), None
                connection.sendall(msgpack.packb([1, number, error, result]))


def provide(name, **contents):
    sys.modules[name] = types.ModuleType(name)
    vars(sys.modules[name]).update(contents)


def keep_to_own_address():
    """Its ports are fixed, so copies can only live side by side on addresses of their own."""
    import gevent.socket
    from usrp_mpm.sys_utils import net

    def bind(self, address):
        self._sock.bind((ADDRESS if address[0] == "0.0.0.0" else address[0], address[1]))

    gevent.socket.socket.bind = bind
    link = {"mac_addr": "02:00:00:00:00:00", "link_speed": 1000, "bridge": False, "mtu": 1500}
    net.get_iface_info = lambda _: link | {"ip_addr": ADDRESS, "ip_addrs": [ADDRESS]}


def main():
    provide("mprpc", RPCServer=RPCServer)
    provide("systemd", daemon=None)
    provide("usrp_mpm.xports.xport_adapter_ctrl", XportAdapterCtrl=None)
    import usrp_mpm
    from radio_model import install
    from usrp_mpm.mpmtypes import MPM_RPC_PORT, SharedState

    keep_to_own_address()
    sys.modules["usrp_mpm.periph_manager.base"].get_mender_artifact = lambda: "simulated"
    install(FOLDER, NUMBER)
    settings = FOLDER / f"{NUMBER}.ini"
    settings.write_text(f"[hardware]\npreset = E320\nserial_num = SIM{NUMBER}\n")
    usrp_mpm.get_main_logger(use_logbuf=False, console_color=False)
    state = SharedState()
    usrp_mpm.spawn_discovery_process(state, "0.0.0.0")
    usrp_mpm.spawn_rpc_process(MPM_RPC_PORT, state, {"config": str(settings)}).join()


if __name__ == "__main__":
    main()
