"""Runs the same work on whatever devices it is given: device_worker.py OUTPUT DEVICES [PORT PROCESS]."""

import sys

import jax

import ivjax as iv
from ivjax._engines import simulation


def work(checkpoint=None):
    design, hac = iv.Design.polar(5, 9, [0.3, 1.2]), iv.Design.moreira(2, 10, 0.5, kronecker=False)
    return (
        iv.envelope(design, method="simulation", draws=150 * simulation.BLOCK + 77, seed=3, checkpoint=checkpoint)
        + iv.power("LM", hac, draws=11_111, dtype="float32")
        + iv.power("MM2-SU", hac, draws=11)
        + iv.power("CLR", design)
    )


if __name__ == "__main__":
    output, count, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(count))
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            coordinator_address=address,
            coordinator_bind_address=address,
            num_processes=2,
            process_id=int(cluster[1]),
            cluster_detection_method="deactivate",
        )
    work(output + ".checkpoint")
    work(output + ".checkpoint").save(output)
    alone = iv.power("AR", iv.Design.polar(5, 9, 0.3), devices=jax.local_devices(), checkpoint=output + ".own-run")
    alone.save(output + ".own")
    print(jax.device_count())
