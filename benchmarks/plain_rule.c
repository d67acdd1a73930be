/* What a `Rule` earns from one draw of looks: `deal` in dealing.py, but quick enough to try
 * thousands of rules. */
#include <math.h>
#include <stdlib.h>

struct look {
    double client, sign, size, cell, widest_bp, worst_score, seen, old_mid, mid, later_mid;
    double spread, log_volatility; /* over the usual ones */
    double risk, rung_size;
};

struct rule {
    double clients, tick, smoothing, inventory_limit;
    double follow, volatility_power, skew_bp, tolerance_bp, offset_bp[];
};

double earned(const struct look *looks, long count, const struct rule *rule) {
    double *inventories = malloc(count * sizeof(double));
    double *scores = calloc(rule->clients, sizeof(double));
    double inventory = 0, total = 0;
    for (long n = 0; n < count; n++) {
        const struct look *a = looks + n;
        double *score = scores + (int)a->client;
        inventories[n] = inventory;
        total -= a->risk * inventory * inventory;

        double held = inventories[(long)a->seen];
        double width = fmax(1 + rule->follow * (a->spread - 1), 0.25);
        width *= exp(rule->volatility_power * a->log_volatility);
        double below_bp = a->sign * rule->offset_bp[(int)a->cell] * width + rule->skew_bp * held;
        double price = rint(a->old_mid * (1 - below_bp / 1e4) / rule->tick) * rule->tick;
        if (1e4 * a->sign * (1 - price / a->old_mid) >= a->widest_bp || *score > a->worst_score)
            continue;
        if (fmax(a->sign * held + a->rung_size, a->sign * inventory + a->size) > rule->inventory_limit)
            continue;

        double move_bp = 1e4 * a->sign * (a->mid / a->old_mid - 1);
        double tolerance_bp = rule->tolerance_bp * width;
        *score *= 1 - rule->smoothing;
        if (move_bp < -tolerance_bp) {
            *score += rule->smoothing;
            continue;
        }
        double improvement_bp = fmax(move_bp - tolerance_bp, 0);
        total += a->size * (1e4 * a->sign * (a->later_mid - price) / a->mid - improvement_bp);
        inventory += a->sign * a->size;
    }
    free(inventories);
    free(scores);
    return total;
}
