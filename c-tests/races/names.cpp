// Two threads write the same members of globals and heap blocks.
#include <thread>

struct Point {
    int x, y;
};
struct Base {
    long tag;
};
struct Shape : Base {
    static Point origin;
    Point corners[2][3];
    struct {
        int depth;
    };
    unsigned low : 4, high : 4;
};
struct Size {
    int width, height;
};
struct Frame {
    int width, margin, spare;
};
struct Window {
    int width, border, spare;
};

Point Shape::origin;
Shape shapes[4];

static void change(Size *size, Window *window, int value) {
    [[maybe_unused]] static int counts[5];
    shapes[2].corners[1][2].y = value;
    shapes[1].tag = value;
    shapes[3].depth = value;
    shapes[0].high = value;
    Shape::origin.y = value;
    counts[4] = value;
    size->height = value;
    window->width = value;
}

int main() {
    Frame same_size{};
    auto *size = new Size;
    auto *window = new Window;
    std::thread one(change, size, window, 1), two(change, size, window, 2);
    one.join();
    two.join();
    return same_size.width;
}
