/* What a plain rule earns from one draw of clients: `Replay._run` in real_market.py, but quick
 * enough to try thousands of rules. The last look is symmetric, on the move of the mid. */
#include <math.h>
#include <stdlib.h>

struct asker {
    double client, rung, sign, widest_bp, worst_score;
    double seen, old_mid, mid, later_mid, risk, old_volatility_bp, volatility_bp;
};

struct desk {
    double clients, tick, smoothing, inventory_limit, sizes[];
};

struct rule {
    double skew_bp, tolerance_bp, offset_bp[]; /* the skew is for each million held */
};

double earned(const struct asker *askers, long count, const struct desk *desk,
              const struct rule *rule) {
    double *inventories = malloc(count * sizeof(double));
    double *scores = calloc(desk->clients, sizeof(double));
    double inventory = 0, total = 0;
    for (long n = 0; n < count; n++) {
        const struct asker *a = askers + n;
        double size = desk->sizes[(int)a->rung], *score = scores + (int)a->client;
        inventories[n] = inventory;
        total -= a->risk * inventory * inventory;

        double held = a->sign * inventories[(long)a->seen];
        double offset_bp = rule->offset_bp[(int)a->rung] + rule->skew_bp * held;
        double price = rint(a->old_mid * (1 - a->sign * offset_bp * 1e-4) / desk->tick) * desk->tick;
        if (1e4 * a->sign * (1 - price / a->old_mid) >= a->widest_bp || *score > a->worst_score)
            continue;
        if (fmax(held, a->sign * inventory) + size > desk->inventory_limit)
            continue;

        double move_bp = 1e4 * a->sign * (a->mid / a->old_mid - 1);
        *score *= 1 - desk->smoothing;
        if (move_bp < -rule->tolerance_bp) {
            *score += desk->smoothing;
            continue;
        }
        double improvement_bp = fmax(move_bp - rule->tolerance_bp, 0);
        total += size * (1e4 * a->sign * (a->later_mid - price) / a->mid - improvement_bp);
        inventory += a->sign * size;
    }
    free(inventories);
    free(scores);
    return total;
}
