"""`await_link.py PORT CERTIFICATE` reports what the coordinator's SuperLink has given up on."""

import sys
from pathlib import Path

from flwr.proto.control_pb2 import ListNodesRequest, ListRunsRequest
from flwr.supercore.control.control_http_client import ControlHttpClient

from study_protocol.base.waiting import polling


def main(port, certificate):
    trusted = Path(certificate).read_bytes()
    link = ControlHttpClient.from_server_address(f"127.0.0.1:{port}", False, trusted, ())
    for _ in polling(None, every=0.5):
        if {node.status for node in link.ListNodes(ListNodesRequest()).nodes_info} == {"offline"}:
            break
    print("Every node is offline", flush=True)
    for _ in polling(None, every=0.5):
        runs = link.ListRuns(ListRunsRequest()).run_dict.values()
        if {run.status.status for run in runs} == {"finished"}:
            break
    print("The run has expired")


if __name__ == "__main__":
    main(*sys.argv[1:])
