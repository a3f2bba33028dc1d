"""The worker: python -m clients.chemotherapy.simulator HOST:PORT STUDY. It uses only gRPC."""

import time

import click

from aega_client import Client
from clients.chemotherapy.encoding import decode_doses
from clients.chemotherapy.model import simulate_schedules

_WAIT_SECONDS = 0.1


@click.command()
@click.argument("address")
@click.argument("name")
@click.option("--clearing", is_flag=True, help="Let toxicity wear off.")
def main(address: str, name: str, clearing: bool) -> None:
    """Simulate the schedules of study NAME on the server at ADDRESS until it is done."""
    with Client(address) as client:
        study = client.study(name)
        while len(batch := study.ask()) or not study.done:
            if len(batch):
                trajectories = simulate_schedules(decode_doses(batch.x), clearing)
                pairs = zip(trajectories.index[:, -1], trajectories.toxicity, strict=True)
                outputs = [
                    {"value": index, "index": index, "toxicity": toxicity} for index, toxicity in pairs
                ]
                study.tell(batch.ids, outputs, trajectories.constraints)
            else:
                time.sleep(_WAIT_SECONDS)


if __name__ == "__main__":
    main()
