/* What the site's network task needs of the glue. STEPS.md shows how to call it. */
#ifndef FOFB_GLUE_H
#define FOFB_GLUE_H

#include "fofb_ipbus.h"

/* fofb_ipbus_answer for this chip's window, from word address 0. For one task, on any core. */
size_t fofb_glue_answer(const uint8_t *request, size_t bytes, const uint8_t **reply);

#endif
