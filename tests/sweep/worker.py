"""The sweep of `test_sweep.py`, to run in a process of its own."""

import json
import sys
from functools import partial

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
BETAS = np.array([0.0, 0.1, 0.3, 1.0, 0.5, 0.7, np.nan])


def sweep(checkpoint=None):
    import trajrob_jax as tr

    from ..support import scalar

    plant = scalar(Cv=1.0)
    return tr.sweep(
        lambda beta: tr.worst_case(plant, tr.NormBounded(beta)), BETAS, checkpoint=checkpoint
    )


if __name__ == "__main__":
    if sys.argv[1] == "devices":
        jax.config.update("jax_num_cpu_devices", 2)
    else:
        from jaxlib import _jax

        # JAX has no setting for the address that its CPU collectives listen on.
        _jax.make_gloo_tcp_collectives = partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[1]), coordinator_bind_address=address)
    print(json.dumps({"devices": jax.device_count(), "bounds": sweep(sys.argv[3]).bound.tolist()}))
