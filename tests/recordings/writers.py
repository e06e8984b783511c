"""The same events, written as other programs write them."""

import gzip
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.io import savemat

from tests.recordings.test_prophesee import EVENTS, WRITERS, evt3

T, X, Y, P = np.array(EVENTS).T
RECORDS = np.rec.fromarrays([X, Y, T, P], dtype=[("x", "i2"), ("y", "i2"), ("t", "i8"), ("p", "?")]).view(np.ndarray)
DEFINITIONS = {
    "dvs_msgs/msg/Event": "uint16 x\nuint16 y\nbuiltin_interfaces/Time ts\nbool polarity",
    "dvs_msgs/msg/EventArray": "std_msgs/Header header\nuint32 height\nuint32 width\ndvs_msgs/Event[] events",
    "event_camera_msgs/msg/EventPacket": "std_msgs/Header header\nuint32 height\nuint32 width\nuint64 seq\n"
    "uint64 time_base\nstring encoding\nbool is_bigendian\nuint8[] events",
}


def to_file(save):
    def write(path):
        with open(path, "wb") as file:
            save(file)

    return write


def hdf5(datasets, userblock=None, **options):
    def write(path):
        with h5py.File(path, "w", userblock_size=userblock) as file:
            for name, data in datasets.items():
                file.create_dataset(name, data=data, **options if np.ndim(data) else {})

    return write


def ros(container, encoding="list", topics=("/cam/events",), compression=None):
    def write(path):
        store = get_typestore(Stores.ROS1_NOETIC if container == "bag" else Stores.LATEST)
        for name, text in DEFINITIONS.items():
            store.register(get_types_from_msg(text, name))
        event, array, packet = (store.types[name] for name in DEFINITIONS)
        time, folder = store.types["builtin_interfaces/msg/Time"], Path(f"{path}-bag")
        header = store.types["std_msgs/msg/Header"](*[0] * (container == "bag"), time(0, 0), "camera")
        messages = []
        for part in (EVENTS[:201], EVENTS[201:]):
            mono = np.array([on << 63 | y << 48 | x << 32 | t * 1000 - 5 for t, x, y, on in part], "<u8").tobytes()
            data = np.frombuffer(mono if encoding == "mono" else evt3(part).partition(b"% end\n")[2], np.uint8)
            listed = array(header, 480, 640, [event(x, y, time(0, t * 1000), bool(on)) for t, x, y, on in part])
            messages.append(listed if encoding == "list" else packet(header, 480, 640, 0, 5, encoding, False, data))
        if container == "bag":
            writer, serialise = rosbag1.Writer(folder), store.serialize_ros1
            compression and writer.set_compression(writer.CompressionFormat[compression])
        else:
            writer, serialise = (
                rosbag2.Writer(folder, version=9, storage_plugin=rosbag2.StoragePlugin[container]),
                store.serialize_cdr,
            )
            compression and writer.set_compression(rosbag2.CompressionMode.STORAGE, rosbag2.CompressionFormat.ZSTD)
        with writer:
            for topic in topics:
                connection = writer.add_connection(topic, messages[0].__msgtype__, typestore=store)
                for number, message in enumerate(messages):
                    writer.write(connection, number + 1, serialise(message, message.__msgtype__))
        (folder if container == "bag" else next(p for p in folder.iterdir() if p.suffix != ".yaml")).rename(path)

    return write


def text(rows, head="", pack=bytes):
    return lambda path: path.write_bytes(
        pack((head + "".join(rows.format(*row) for row in zip(T, X, Y, P, P * 255))).encode())
    )


FILES = {
    "npy structured": to_file(lambda file: np.save(file, RECORDS)),
    "npy matrix": to_file(lambda file: np.save(file, np.column_stack((T / 1e6, X, Y, 2 * P - 1)))),
    "npy rows": to_file(lambda file: np.save(file, np.array([X, Y, P, T]))),
    "npz": to_file(lambda file: np.savez_compressed(file, ts=T, xs=X, ys=Y, ps=(2 * P - 1).astype("u1"), width=640)),
    "mat struct": to_file(lambda file: savemat(file, {"note": "a", "TD": {"ts": T, "x": X, "y": Y, "p": P > 0}})),
    "mat packed": to_file(lambda file: savemat(file, {"e": np.column_stack((X, Y, T, P)) * 1.0}, do_compression=True)),
    "mat 7.3": hdf5({"TD/ts": T[None] * 1.0, "TD/x": X[None], "TD/y": Y[None], "TD/p": P[None]}, 512),
    "dsec": hdf5(
        {"events/t": T - 99, "events/x": X, "events/y": Y, "events/p": P, "t_offset": 99, "ms_to_idx": T[:9]},
        **hdf5plugin.Blosc(),
    ),
    "mvsec": hdf5(
        {"davis/left/events": np.column_stack((X, Y, T / 1e6, 2 * P - 1)), "davis/left/imu": np.ones((40, 3))}
    ),
    "metavision": hdf5(
        {
            "CD/events": RECORDS,
            "EXT_TRIGGER/events": np.array([(1, 5000, 0), (0, 6000, 0)], [("p", "i2"), ("t", "i8"), ("id", "i2")]),
        }
    ),
    "bag": ros("bag"),
    "bag bz2": ros("bag", "mono", compression="BZ2"),
    "bag lz4": ros("bag", "evt3", compression="LZ4"),
    "db3": ros("SQLITE3"),
    "mcap": ros("MCAP", "evt3"),
    "mcap zstd": ros("MCAP", "mono", compression="ZSTD"),
    "gzip": text("{0},{1},{2},{3}\n", "t_us,x,y,p\n", gzip.compress),
    "0 and 255": text("{0} {1} {2} {4}\n"),
    "size line": text("{0} {1} {2} {3}\n", "640 480\n"),
} | {name: lambda path, write=write: path.write_bytes(write(EVENTS)) for name, write in WRITERS.items()}
