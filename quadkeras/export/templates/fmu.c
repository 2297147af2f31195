/* {{ mark }}
 *
 * The model behind the functions of FMI 2.0, for co-simulation and for model exchange.
 */
#include <math.h>
#include <stddef.h>
#include <string.h>

#ifdef QUADKERAS_OWN_FMI_TYPES
#include "fmi_types.h"
#else
#if !defined(DISABLE_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define FMI2_FUNCTION_PREFIX {{ m }}_
#endif
#include "fmi2Functions.h"
#endif

#include "model.c"

/* The inputs that the importer sets. A model that depends on the time has that as a further one. */
enum { SET_INPUTS = {{ fmu.inputs | length }} };

/* The value references of the real variables. */
enum {
    FIRST_INPUT = 0,
    FIRST_PARAMETER = FIRST_INPUT + SET_INPUTS,
    FIRST_STATE = FIRST_PARAMETER + {{ m }}_PARAMETERS,
    FIRST_RATE = FIRST_STATE + N,
    FIRST_OUTPUT = FIRST_RATE + N,
    REALS = FIRST_OUTPUT + OUTPUTS
};

static const double starts[] = {{ fmu.starts | array }};
static const double dead_times[] = {{ model.observation.delay | array }};
static const double longest_dead_time = {{ model.observation.delay.max(initial=0) | number }};
/* Times this near are the same. */
static const double blur = 1e-6 * {{ m }}_STEP;

/* The inputs from one time on, until the next entry's. */
typedef struct {
    double time;
    double values[SET_INPUTS + 1];
    double slopes[SET_INPUTS + 1];
} Entry;

typedef struct {
    fmi2CallbackFunctions callbacks;
    char name[64];
    fmi2Type type;
    double time;
    double reals[REALS];
    double input_slopes[SET_INPUTS + 1];
    /* Whether the rates and the outputs among the reals are up to date. */
    int is_current;
    int has_met_guard;
    /* The inputs over the longest dead time, the oldest first. */
    Entry *history;
    size_t entries;
    size_t room;
} Instance;

static fmi2Status report(const Instance *instance, fmi2Status status, const char *message)
{
    const fmi2CallbackFunctions *callbacks = &instance->callbacks;
    const char *category = status == fmi2Error ? "logStatusError" : "logStatusWarning";
    if (callbacks->logger) {
        callbacks->logger(callbacks->componentEnvironment, instance->name, status, category, message);
    }
    return status;
}

static fmi2Status unsupported(fmi2Component c)
{
    return report(c, fmi2Error, "This FMU does not offer that function.");
}

static int is_input(fmi2ValueReference reference)
{
    return reference < REALS && (int)reference < SET_INPUTS;
}

/* ---- Dead time ---- */

/* Add the present inputs to the history. Return 0 if there is no memory for them. */
static int remember(Instance *instance)
{
    Entry *history = instance->history;
    size_t count = instance->entries;
    size_t stale = 0;
    while (count > 0 && history[count - 1].time > instance->time - blur) count--;
    while (stale + 1 < count && history[stale + 1].time < instance->time - longest_dead_time - blur) {
        stale++;
    }
    count -= stale;
    if (stale > 0) memmove(history, history + stale, count * sizeof(Entry));
    instance->entries = count;
    if (count == instance->room) {
        history = instance->callbacks.allocateMemory(2 * count + 8, sizeof(Entry));
        if (!history) return 0;
        if (count > 0) memcpy(history, instance->history, count * sizeof(Entry));
        instance->callbacks.freeMemory(instance->history);
        instance->history = history;
        instance->room = 2 * count + 8;
    }

    Entry *entry = history + count;
    entry->time = instance->time;
    copy(instance->reals + FIRST_INPUT, entry->values, SET_INPUTS);
    copy(instance->input_slopes, entry->slopes, SET_INPUTS);
    instance->entries = count + 1;
{% if model.interpolation != "hold" %}
    /* In model exchange nobody gives slopes, so the inputs are joined by straight lines. */
    for (int a = 0; a < SET_INPUTS && count > 0 && instance->type == fmi2ModelExchange; a++) {
        Entry *before = entry - 1;
        before->slopes[a] = (entry->values[a] - before->values[a]) / (entry->time - before->time);
    }
{% endif %}
    return 1;
}

/* Write the inputs that act at a time, on the piece of the history that acts at the time within. */
static void acting_inputs(const Instance *instance, double time, double within, double *u)
{
    for (int a = 0; a < SET_INPUTS; a++) {
        if (instance->entries == 0) {
            u[a] = instance->reals[FIRST_INPUT + a];
            continue;
        }
        const Entry *entry = instance->history + instance->entries - 1;
        while (entry > instance->history && entry->time > within - dead_times[a]) entry--;
        /* Before the start, an input has had its first value. */
        u[a] = entry->values[a] + entry->slopes[a] * fmax(time - dead_times[a] - entry->time, 0);
    }
    u[SET_INPUTS] = time;
}

/* Return the first time after now at which an acting input jumps or bends, or else the end. */
static double next_bend(const Instance *instance, double now, double end)
{
    for (size_t k = 0; k < instance->entries; k++) {
        for (int a = 0; a < SET_INPUTS; a++) {
            const double bend = instance->history[k].time + dead_times[a];
            if (bend > now + blur && bend < end - blur) end = bend;
        }
    }
    return end;
}

/* Work out the rates and the outputs, unless they are known. */
static void refresh(Instance *instance)
{
    double *reals = instance->reals;
    double u[SET_INPUTS + 1];
    if (instance->is_current) return;
    acting_inputs(instance, instance->time, instance->time + blur, u);
    for (int a = 0; a < SET_INPUTS; a++) {
        if (dead_times[a] == 0) u[a] = reals[FIRST_INPUT + a];
    }
    {{ m }}_rates(reals + FIRST_STATE, u, reals + FIRST_PARAMETER, reals + FIRST_RATE);
    {{ m }}_decode(reals + FIRST_STATE, u, reals + FIRST_OUTPUT);
    instance->is_current = 1;
}

/* Take note of what a step has returned, and give that as a status of FMI. */
static fmi2Status after_step(Instance *instance, int status)
{
    if (status == {{ m }}_FAILED) {
        return report(instance, fmi2Error, "The model diverged, or an input is not finite.");
    }
    if (status == {{ m }}_OK || instance->has_met_guard) return fmi2OK;
    instance->has_met_guard = 1;
    return report(instance, fmi2Warning,
        "The state is far from the training data. From here on it is bounded, but no forecast.");
}

/* ---- Both interfaces ---- */

const char *fmi2GetTypesPlatform(void)
{
    return "default";
}

const char *fmi2GetVersion(void)
{
    return "2.0";
}

fmi2Status fmi2Reset(fmi2Component c)
{
    Instance *instance = c;
    copy(starts, instance->reals, FIRST_RATE);
    memset(instance->input_slopes, 0, sizeof instance->input_slopes);
    instance->time = 0;
    instance->is_current = 0;
    instance->has_met_guard = 0;
    instance->entries = 0;
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
    const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging)
{
    (void)resources, (void)visible, (void)logging;
    if (!name || !callbacks || !callbacks->allocateMemory || !callbacks->freeMemory) return NULL;
    Instance *instance = callbacks->allocateMemory(1, sizeof(Instance));
    if (!instance) return NULL;
    memset(instance, 0, sizeof(Instance));
    memcpy(&instance->callbacks, callbacks, sizeof *callbacks);
    strncpy(instance->name, name, sizeof instance->name - 1);
    instance->type = type;
    if (!guid || strcmp(guid, "{{ fmu.guid }}") != 0) {
        report(instance, fmi2Error, "The model description belongs to another binary.");
        callbacks->freeMemory(instance);
        return NULL;
    }
    fmi2Reset(instance);
    return instance;
}

void fmi2FreeInstance(fmi2Component c)
{
    Instance *instance = c;
    if (!instance) return;
    instance->callbacks.freeMemory(instance->history);
    instance->callbacks.freeMemory(instance);
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
    fmi2Real start, fmi2Boolean has_stop, fmi2Real stop)
{
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    return fmi2SetTime(c, start);
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    return remember(c) ? fmi2OK : report(c, fmi2Error, "Out of memory.");
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
    fmi2Real values[])
{
    Instance *instance = c;
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= REALS) return report(c, fmi2Error, "There is no such variable.");
        if (references[k] >= FIRST_RATE) refresh(instance);
        values[k] = instance->reals[references[k]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
    const fmi2Real values[])
{
    Instance *instance = c;
    instance->is_current = 0;
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= FIRST_RATE) return report(c, fmi2Error, "That cannot be set.");
        instance->reals[references[k]] = values[k];
        if (is_input(references[k])) instance->input_slopes[references[k]] = 0;
    }
    return fmi2OK;
}

/* ---- Model exchange ---- */

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time)
{
    Instance *instance = c;
    instance->time = time;
    instance->is_current = 0;
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real states[], size_t count)
{
    Instance *instance = c;
    if (count != N) return report(c, fmi2Error, "The number of states is wrong.");
    copy(states, instance->reals + FIRST_STATE, N);
    instance->is_current = 0;
    return fmi2OK;
}

static fmi2Status copy_states(fmi2Component c, const double *from, double *to, size_t count)
{
    if (count != N) return report(c, fmi2Error, "The number of states is wrong.");
    copy(from, to, N);
    return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real states[], size_t count)
{
    return copy_states(c, ((Instance *)c)->reals + FIRST_STATE, states, count);
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rates[], size_t count)
{
    refresh(c);
    return copy_states(c, ((Instance *)c)->reals + FIRST_RATE, rates, count);
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t count)
{
    return copy_states(c, scale, nominals, count);
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info)
{
    /* An input may have jumped. */
    memset(info, 0, sizeof *info);
    return fmi2ExitInitializationMode(c);
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean is_final,
    fmi2Boolean *enters_event, fmi2Boolean *terminates)
{
    Instance *instance = c;
    const double *reals = instance->reals;
    double u[SET_INPUTS + 1];
    double rates[N];
    (void)is_final;
    *enters_event = 0;
    *terminates = 0;
    if (!remember(instance)) return report(c, fmi2Error, "Out of memory.");
    acting_inputs(instance, instance->time, instance->time + blur, u);
    return after_step(instance, {{ m }}_rates(reals + FIRST_STATE, u, reals + FIRST_PARAMETER, rates));
}

/* ---- Co-simulation ---- */

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference references[],
    size_t count, const fmi2Integer orders[], const fmi2Real values[])
{
    Instance *instance = c;
    for (size_t k = 0; k < count; k++) {
        if (!is_input(references[k])) return report(c, fmi2Error, "That is no input.");
        if (orders[k] == 1) instance->input_slopes[references[k]] = values[k];
    }
    return fmi2OK;
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real start, fmi2Real duration, fmi2Boolean is_final)
{
    Instance *instance = c;
    double *reals = instance->reals;
    const double end = start + duration;
    int status = {{ m }}_OK;
    (void)is_final;
    if (!(duration > 0 && isfinite(end))) return report(c, fmi2Error, "A step must go forward.");
    fmi2SetTime(c, start);
    if (!remember(instance)) return report(c, fmi2Error, "Out of memory.");

    for (double now = start; now < end && status != {{ m }}_FAILED;) {
        /* No piece crosses a bend of the inputs, or is longer than the model's own step. */
        const double bend = next_bend(instance, now, end);
        const double pieces = ceil((bend - now - blur) / {{ m }}_STEP);
        const double later = pieces > 1 ? now + (bend - now) / pieces : bend;
        double u[SET_INPUTS + 1];
        double u_end[SET_INPUTS + 1];
        if (later <= now) return report(c, fmi2Error, "The time is too large for a step to show.");
        acting_inputs(instance, now, (now + later) / 2, u);
        acting_inputs(instance, later, (now + later) / 2, u_end);
        const double *p = reals + FIRST_PARAMETER;
        status = worse(status, {{ m }}_step(reals + FIRST_STATE, later - now, u, u_end, p));
        now = later;
    }
    for (int a = 0; a < SET_INPUTS; a++) reals[FIRST_INPUT + a] += duration * instance->input_slopes[a];
    fmi2SetTime(c, end);
    return after_step(instance, status);
}

/* ---- What the standard demands, and this model has no use for ---- */
{% for name in ["EnterInitializationMode", "Terminate", "EnterEventMode", "EnterContinuousTimeMode"] %}

fmi2Status fmi2{{ name }}(fmi2Component c)
{
    (void)c;
    return fmi2OK;
}
{% endfor %}

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean logging, size_t count,
    const fmi2String categories[])
{
    (void)c, (void)logging, (void)count, (void)categories;
    return fmi2OK;
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t count)
{
    (void)indicators;
    return count ? unsupported(c) : fmi2OK;
}
{% for kind in ["Integer", "Boolean", "String"] %}
{% for verb, qualifier in [("Get", ""), ("Set", "const ")] %}

fmi2Status fmi2{{ verb }}{{ kind }}(fmi2Component c, const fmi2ValueReference references[],
    size_t count, {{ qualifier }}fmi2{{ kind }} values[])
{
    (void)references, (void)values;
    return count ? report(c, fmi2Error, "All variables are real.") : fmi2OK;
}
{% endfor %}
{% endfor %}
{% set references = "const fmi2ValueReference *" %}
{% for name, types in {
    "GetFMUstate": ["fmi2FMUstate *"],
    "SetFMUstate": ["fmi2FMUstate "],
    "FreeFMUstate": ["fmi2FMUstate *"],
    "SerializedFMUstateSize": ["fmi2FMUstate ", "size_t *"],
    "SerializeFMUstate": ["fmi2FMUstate ", "fmi2Byte *", "size_t "],
    "DeSerializeFMUstate": ["const fmi2Byte *", "size_t ", "fmi2FMUstate *"],
    "GetDirectionalDerivative":
        [references, "size_t ", references, "size_t ", "const fmi2Real *", "fmi2Real *"],
    "GetRealOutputDerivatives": [references, "size_t ", "const fmi2Integer *", "fmi2Real *"],
    "CancelStep": [],
    "GetStatus": ["const fmi2StatusKind ", "fmi2Status *"],
    "GetRealStatus": ["const fmi2StatusKind ", "fmi2Real *"],
    "GetIntegerStatus": ["const fmi2StatusKind ", "fmi2Integer *"],
    "GetBooleanStatus": ["const fmi2StatusKind ", "fmi2Boolean *"],
    "GetStringStatus": ["const fmi2StatusKind ", "fmi2String *"],
}.items() %}

fmi2Status fmi2{{ name }}(fmi2Component c{% for type in types %}, {{ type }}a{{ loop.index }}{% endfor %})
{
{% for type in types %}
    (void)a{{ loop.index }};
{% endfor %}
{# The standard asks for this answer where a status is not available. #}
    return {{ "c ? fmi2Discard : fmi2Error" if name.endswith("Status") else "unsupported(c)" }};
}
{% endfor %}
