/* The sensor on the emulated board. It also times the search, which the linker's --wrap sends here. */
#include "board.h"
#include "parts.h"
#include "search.h"

search_result __real_search_convert(search *state);

static uint32_t hold_ticks, decision_ticks, worst; /* the first two are for 64 calls */
static uint64_t total;

/* The modelled parts have no branches, so their time is the same at every call. */
static void time_the_parts(void)
{
    uint32_t began = board_ticks();
#pragma GCC unroll 64
    for (int i = 0; i < 64; i++)
        search_hold();
    uint32_t held = board_ticks();
#pragma GCC unroll 64
    for (int i = 0; i < 64; i++)
        search_set_dac(0), search_read_comparator();
    hold_ticks = held - began, decision_ticks = board_ticks() - held;
}

search_result __wrap_search_convert(search *state)
{
    uint32_t began = board_ticks();
    search_result result = __real_search_convert(state);
    uint32_t ticks = board_ticks() - began - (hold_ticks + result.count * decision_ticks) / 64;
    total += ticks, worst = ticks > worst ? ticks : worst;
    return result;
}

int main(void)
{
    static sensor_config config;
    board_start();
    config = parts_start();
    time_the_parts();
    sensor_start(&config);
    while (sensor_step() == SENSOR_RUNNING)
        continue;
    board_report("ticks", total);
    board_report("worst_ticks", worst);
    return 0;
}
