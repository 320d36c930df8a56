/* From reset to main, on any Cortex-M. */
#include <stdint.h>
#include <string.h>

#define RESET_CONTROL (*(volatile uint32_t *)0xE000ED0C)

extern char data_start[], data_end[], data_source[], bss_start[], bss_end[], stack_top[];
int main(void);

/* The emulator runs with -no-reboot, so a reset ends it. */
static void stop(void)
{
    for (RESET_CONTROL = 0x05FA0004;;)
        continue;
}

static void reset(void)
{
    memcpy(data_start, data_source, (uintptr_t)data_end - (uintptr_t)data_start);
    memset(bss_start, 0, (uintptr_t)bss_end - (uintptr_t)bss_start);
    main();
    stop();
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*reset)(void), (*nmi)(void), (*hard_fault)(void);
} vectors = {stack_top, reset, stop, stop};
