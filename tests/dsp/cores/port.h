/* The port's macros for the tests. Each tells the stand-in for the caches where it was called. */
#include <stddef.h>

void port_write_back(const volatile void *address, size_t bytes, const char *file, int line);
void port_invalidate(const volatile void *address, size_t bytes, const char *file, int line);
#define FOFB_WRITE_BACK(address, bytes) port_write_back(address, bytes, __FILE__, __LINE__)
#define FOFB_INVALIDATE(address, bytes) port_invalidate(address, bytes, __FILE__, __LINE__)
