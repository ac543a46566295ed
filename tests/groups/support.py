"""A few small networks with groups, shared so that each is compiled once."""

import networkx as nx
import numpy as np

import jaxbin as jb

KARATE = nx.Graph(nx.karate_club_graph().edges)
nx.set_node_attributes(KARATE, dict(nx.karate_club_graph().nodes(data="club")), "club")
CLUBS = jb.Groups(KARATE, by="club")
TS = np.array([0.0, 0.5, 2.0, 8.0])


def communities(size, inside=(8, 3), between=0.1, seed=0):
    """Two random communities of `size` nodes each, with these mean degrees."""
    chances = np.array([[inside[0], between], [between, inside[1]]]) / size
    graph = nx.stochastic_block_model([size, size], chances.tolist(), seed=seed)
    return jb.Groups(graph, by={node: ("north", "south")[node >= size] for node in graph})
