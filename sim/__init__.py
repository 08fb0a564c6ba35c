"""Simulation of built Verilog, and its verification against the golden model."""
