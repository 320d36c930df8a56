// The tracker alone: decisions in as 0 and 1, and the code of each out. A clock without a tick
// follows each decision.
`timescale 1ns / 1ps
module check_tracker #(parameter BITS = 12, TICKS = 8, NOISE = 0);
    localparam STDIN = 32'h8000_0000;
    reg clock = 0, reset = 1, tick = 0, above = 0;
    wire [BITS-1:0] dac;
    integer decision;

    tracker #(BITS, TICKS, NOISE) under_test (clock, reset, tick, above, dac);

    task cycle;
        begin
            #1 clock = 1;
            #1 clock = 0;
        end
    endtask

    initial begin
        cycle;
        reset = 0;
        for (decision = $fgetc(STDIN); decision == "0" || decision == "1"; decision = $fgetc(STDIN)) begin
            $display("%0d", dac);
            {tick, above} = {1'b1, decision == "1"};
            cycle;
            tick = 0;
            cycle;
        end
    end
endmodule
