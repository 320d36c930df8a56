#include "board.h"

#include "hal.h"

typedef volatile struct {
    uint32_t data, state, control, interrupts, divider;
} uart;

#define LINE ((uart *)0x40004000)
#define CONSOLE ((uart *)0x40005000)
#define ALARM ((volatile uint32_t *)0x40001000) /* the second timer: control, value, reload, interrupt */
#define ENABLE_INTERRUPTS (*(volatile uint32_t *)0xE000E100)
#define CLEAR_INTERRUPTS (*(volatile uint32_t *)0xE000E280)
enum { SENDING = 1, RECEIVED = 2, WAKERS = 1 << 0 | 1 << 9 /* a byte on the line, or the alarm */ };

void board_start(void)
{
    LINE->divider = CONSOLE->divider = BOARD_HERTZ / 115200;
    __asm__ volatile("cpsid i"); /* interrupts only end a WFI, so they need no handlers */
    ENABLE_INTERRUPTS = WAKERS;
    LINE->control = 11;   /* send, receive, and interrupt on a byte */
    CONSOLE->control = 1; /* send */
    ALARM[2] = ALARM[1] = BOARD_HERTZ / 20;
    ALARM[0] = 9; /* run, and interrupt */
    BOARD_TIMER[2] = BOARD_TIMER[1] = UINT32_MAX;
    BOARD_TIMER[0] = 1;
}

static void put(uart *port, uint8_t byte)
{
    while (port->state & SENDING)
        continue;
    port->data = byte;
}

static void put_number(uint64_t value)
{
    if (value > 9)
        put_number(value / 10);
    put(CONSOLE, (uint8_t)('0' + value % 10));
}

void board_report(const char *name, uint64_t value)
{
    while (*name)
        put(CONSOLE, (uint8_t)*name++);
    put(CONSOLE, ' ');
    put_number(value);
    put(CONSOLE, '\n');
}

void hal_send(const uint8_t *bytes, uint16_t count)
{
    while (count--)
        put(LINE, *bytes++);
}

int hal_receive(uint32_t milliseconds)
{
    for (uint32_t began = board_ticks();;) {
        LINE->interrupts = RECEIVED, ALARM[3] = 1, CLEAR_INTERRUPTS = WAKERS;
        if (LINE->state & RECEIVED)
            return (uint8_t)LINE->data;
        if (board_ticks() - began > milliseconds * (BOARD_HERTZ / 1000))
            return -1;
        __asm__ volatile("wfi");
    }
}
