"""The compiler: from an integer graph to a program, Verilog and a build folder."""
