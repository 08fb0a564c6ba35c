# Runs a Vivado script under tclsh: tclsh vivado_stand_in.tcl SCRIPT
# It knows only the commands below, and prints each call. $SETUP and $HOLD set the slacks.

foreach command {
    add_files apply_bd_automation assign_bd_address connect_bd_intf_net connect_bd_net
    create_bd_cell create_bd_design create_clock create_project opt_design phys_opt_design
    place_design route_design save_bd_design set_msg_config set_property synth_design
    update_compile_order validate_bd_design
} {
    proc $command args "puts \[list $command {*}\$args\]"
}
foreach command {
    current_design current_project get_bd_addr_segs get_bd_addr_spaces get_bd_cells
    get_bd_intf_pins get_bd_pins get_board_parts get_files get_ports make_wrapper
} {
    proc $command args {lindex $args end}
}

proc save {name text} {
    set file [open $name w]
    puts $file $text
    close $file
}
proc read_verilog name {
    close [open $name]
    puts "read_verilog $name"
}
proc read_xdc name {source $name}
proc get_timing_paths {check args} {string toupper [string range $check 1 end]}
proc get_property {name check} {set ::env($check)}
proc write_bitstream {force name} {save $name bitstream}
proc generate_target args {
    file mkdir project/p.gen/sources_1/bd/system/hw_handoff
    save project/p.gen/sources_1/bd/system/hw_handoff/system.hwh description
}

proc report_utilization {option name} {
    save $name {
|          Site Type         |  Used | Fixed | Prohibited | Available | Util% |
| CLB LUTs                   | 12345 |     0 |          0 |    274080 |  4.50 |
|   LUT as Logic             | 12000 |     0 |          0 |    274080 |  4.38 |
| CLB Registers              | 23456 |     0 |          0 |    548160 |  4.28 |
| Block RAM Tile    | 40.5 |     0 |          0 |       912 |  4.44 |
| DSPs           |  132 |     0 |          0 |      2520 |  5.24 |}
}
proc report_power {option name} {
    save $name {| Total On-Chip Power (W)  | 0.812        |}
}
proc report_timing_summary {option name} {
    save $name "
| Design Timing Summary
| ---------------------

    WNS(ns)      TNS(ns)  TNS Failing Endpoints  TNS Total Endpoints      WHS(ns)
    -------      -------  ---------------------  -------------------      -------
     $::env(SETUP)        0.000                      0                 1607        $::env(HOLD)

| Clock Summary
| -------------

Clock       Waveform(ns)       Period(ns)      Frequency(MHz)
-----       ------------       ----------      --------------
osc         {0.000 4.000}      8.000           125.000
  pll_loop  {0.000 4.000}      8.000           125.000
  pll_out   {0.000 2.500}      5.000           200.000"
}

source [lindex $argv 0]
