"""The real agent and the real executor, with their real journals, in a world that misbehaves by a seed.

`world` runs the processes on a virtual clock, `broker` and `market` stand in for MQTT and the exchange, `owner` makes
an operator's mistakes, and `judge` compares everything that was reported with the exchange's account.
"""
