"""The executor, which runs any sampler: batches, devices, threads, progress and failures.

A sampler describes how to make one draw or one Markov chain, by subclassing ``Draw`` or ``Chain``.
It then calls ``run_draws`` or ``run_steps``, and the executor makes as many as were asked for. The
executor knows nothing of what is being sampled.

These words are used throughout:

- A **lane** is one draw or one chain: a single entry of a batch. Lanes run *in step* when one
  ``vmap`` advances them together. Each lane has its own random stream, so the way in which lanes
  are grouped changes the speed, and the result only by rounding.
- A **block** is a group of lanes whose states are in memory together. A batch is cut into blocks of
  one shape, which share a compiled program. On a CPU a block of draws holds more lanes than run in
  step, and the others wait in a queue.
- The **policy** is the set of rules that chooses, for the kind of device in use, how many lanes run
  in step, how many make a block, and how many threads work on blocks.
- A **status** is an integer code that says whether a lane has failed, and why. Compiled code cannot
  raise an error, so it returns a status for its caller to report. A **batch failure** is one that
  invalidates every lane of the batch, and not only the lane that met it.
- A call is **eager** if its values are concrete and no caller is tracing it. Python then drives the
  work in **stretches**: compiled calls of a fraction of a second, between which the progress bar
  moves and Ctrl-C takes effect. Under a trace, the whole batch is one program.

The files, in a good order for reading:

- ``lane.py`` defines ``Draw`` and ``Chain``, the interface that a sampler implements.
- ``status.py`` lists the failures, and turns a status into an error or into NaN.
- ``policy.py`` holds the policy, and the ``Options`` that a user passes.
- ``draws.py`` runs a batch of draws, with the compiled loops of ``stepping.py``.
- ``chains.py`` runs a batch of chains, and collects the states that are kept.
- ``mapping.py`` spreads a batch over a mesh of devices, and handles a caller's ``vmap``.
- ``blocks.py``, ``threads.py`` and ``progress.py`` serve eager calls. They cut a batch into blocks,
  share the blocks among the CPU's cores, and show the bar.

``tests/execution/pairs.py`` is a complete small sampler.
"""
