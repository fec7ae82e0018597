"""How far the objective of a P1 optimum lies from that of the continuous problem."""
